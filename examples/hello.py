from flamepy.runner import Runner

with Runner("hello") as runner:
    square = runner.service(lambda x: x * x)
    print(square(12).get())
    print(sum(square.map(range(100_000))))
