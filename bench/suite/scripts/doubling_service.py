"""For this flamepy and the published one, which insists on all three methods."""

import flamepy


class Double(flamepy.FlameService):
    def on_session_enter(self, context: flamepy.SessionContext) -> None:
        pass

    def on_task_invoke(self, context: flamepy.TaskContext) -> bytes:
        return b"%d" % (2 * int(context.input or b""))

    def on_session_leave(self) -> None:
        pass


if __name__ == "__main__":
    flamepy.run(Double())
