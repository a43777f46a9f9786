"""A script's pydantic models validate in a task, and come back as the caller's own classes."""

import pydantic
from backends import pool


class Answer(pydantic.BaseModel):
    text: str
    score: float = 0

    @pydantic.field_validator("text")
    @classmethod
    def strip(cls, text):
        return text.strip()


class Report(pydantic.BaseModel):
    answers: list[Answer]
    _notes: list = pydantic.PrivateAttr(default_factory=list)


def grade(first):
    try:
        Answer(text="x", score="high")
    except pydantic.ValidationError as error:
        report = Report(answers=[first, {"text": f" {error.errors()[0]['type']} ", "score": "1"}])
        report._notes.append("graded")
        return report


with pool() as workers:
    report = workers.submit(grade, Answer(text=" a ")).result()
print(report.model_dump_json(), report._notes, [type(answer) is Answer for answer in report.answers])
print(Report(answers=report.answers).answers == report.answers)
