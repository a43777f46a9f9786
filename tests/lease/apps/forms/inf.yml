name: forms
namespace: tests
description: The ways in which apps are written for inferencesh
kernel: ""
env:
  GREETING: hello
secrets:
  - key: FORMS_SECRET
resources:
  ram: 64000000
