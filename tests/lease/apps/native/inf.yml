name: native
resources:
  ram: 64000000
