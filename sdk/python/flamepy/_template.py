"""The command with which a worker starts a template. `flamepy._instance.template` does the work."""

from flamepy._instance.template.server import main

if __name__ == "__main__":
    main()
