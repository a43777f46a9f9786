name: interpreter
description: Runs Python code, keeping its variables and files for the whole session
resources:
  ram: 256000000
