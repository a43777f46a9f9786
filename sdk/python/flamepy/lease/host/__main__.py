"""An instance with no template, as in a sandbox. It may have been started ahead of its session."""

from flamepy.lease.host import main, preload

preload()
main()
