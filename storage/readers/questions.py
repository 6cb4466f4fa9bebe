"""Refusals that a read option can answer, and how they are gathered into one.

A reader stops at the first thing that a file leaves open. To spare the user a round for each, the file is read again
with a trial answer, which shows the next open question. The refusal then names them all, with one command to copy.
Nothing that was read with a trial answer is ever stored.
"""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from storage.errors import InputError
from storage.settings.files import ReadOptions

_MAX_QUESTIONS = 8


@dataclass(frozen=True)
class Answer:
    """A read option as the command line takes it, such as `Answer("column", "import_kwh=Verbrauch")`."""

    flag: str
    value: str
    placeholder: str = ""
    """What the command shows if the file gives no evidence for `value`. A guess must not be there to be copied."""

    def as_options(self) -> ReadOptions:
        options: dict[str, Any]
        if self.flag in ("column", "where"):
            key, value = self.value.split("=", 1)
            options = {"columns" if self.flag == "column" else "where": {key: value}}
        else:
            options = {self.flag.replace("-", "_"): self.value}
        return ReadOptions.model_validate(options)

    def __str__(self) -> str:
        return f"--{self.flag} {shlex.quote(self.placeholder or self.value)}"


class OpenQuestionError(InputError):
    """A file leaves something open that read options can settle."""

    def __init__(self, place: str, question: str = "", answers: tuple[Answer, ...] = ()) -> None:
        super().__init__(f"{place}: {question}" if question else place)
        self.question = question
        self.answers = answers


def refusal_with_all_questions(
    first: OpenQuestionError,
    read: Callable[[ReadOptions], object],
    options: ReadOptions,
    command: str,
    trial_values: Mapping[str, str],
) -> InputError:
    """Return one refusal for all that a file leaves open.

    `read` reads and checks the file without storing it. `command` is the call that was refused, and `trial_values` has
    values that will pass for some flags, such as a home that exists.
    """
    questions = [first]
    answers: list[Answer] = []
    while len(questions) <= _MAX_QUESTIONS:
        new = [replace(answer, value=trial_values.get(answer.flag, answer.value)) for answer in questions[-1].answers]
        answers += new
        for answer in new:
            options = answer.as_options().over(options)
        try:
            read(options)
        except OpenQuestionError as error:
            if any(error.question == earlier.question for earlier in questions):
                break
            questions.append(error)
        except InputError:
            break  # It may stem from a trial answer, so it is not reported.
        else:
            break

    message = str(first)
    for further in questions[1:]:
        message += f" Also, {further.question}"
    message += f" To settle {'all of this' if len(questions) > 1 else 'this'}, "
    if any(answer.placeholder for answer in answers):
        message += "fill in the words in capitals and run"
    else:
        message += "check and run"
    return InputError(f"{message} `{' '.join([command, *map(str, answers)])}`.")


def as_flags(options: ReadOptions) -> list[str]:
    """Return the options as words of a command line."""
    answers = []
    for name, value in options.model_dump(include=set(ReadOptions.model_fields), exclude_none=True).items():
        if name in ("columns", "where"):
            flag = name.removesuffix("s")
            for key, values in value.items():
                answers += [Answer(flag, f"{key}={each}") for each in ([values] if isinstance(values, str) else values)]
        elif name == "ignore":
            answers += [Answer(name, each) for each in value]
        else:
            answers.append(Answer(name.replace("_", "-"), str(value)))
    return [str(answer) for answer in answers]
