name: interpreter
description: Runs Python code, keeping its variables and files for the whole session
isolation: sandbox
resources:
  ram: 256000000
