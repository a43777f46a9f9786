"""Uses the interpreter as an agent would: each step builds on the last, and a mistake loses nothing.

flame app deploy examples/interpreter/app
python examples/interpreter/drive.py
"""

from flamepy.lease import Client

STEPS = [
    "prices = [3, 4, 5]",
    "print(sum(prices), file=open('total.txt', 'w'), flush=True)",
    "prices[3]",
    "print('the total was', open('total.txt').read().strip())",
    "max(prices)",
]


def main() -> None:
    with Client() as client, client.session("interpreter", session_timeout=300) as session:
        for code in STEPS:
            print(">>>", code)
            output = session.call({"code": code}).output
            print(output["stdout"], output["error"] or "", sep="", end="")
            if output["result"] is not None:
                print(output["result"])


if __name__ == "__main__":
    main()
