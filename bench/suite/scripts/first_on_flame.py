from flamepy.runner import Runner

if __name__ == "__main__":
    with Runner("first") as runner:
        print(runner.service(lambda number: 2 * number)(21).get())
