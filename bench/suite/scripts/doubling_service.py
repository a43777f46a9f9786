import flamepy


class Double(flamepy.FlameService):
    def on_task_invoke(self, context: flamepy.TaskContext) -> bytes:
        return b"%d" % (2 * int(context.input or b""))


if __name__ == "__main__":
    flamepy.run(Double())
