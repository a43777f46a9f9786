name: shell
