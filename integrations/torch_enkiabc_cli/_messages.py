"""What the command says. The library's remedies speak of Python, so they are reworded."""

import sys

_REWORDINGS = {
    "pass simulations=run.simulations, and a larger": "go on with a larger",
    "open the study again with a larger": "go on with a larger",
    ", or pass simulations= that you have": "",
    "Repeat the original call": "Undo the change",
    "give checkpoint another path": "delete the study's folder to start afresh",
    ", such as a Study's batch.seeds": ", by passing {seed} to the program",
    "with noise=.": "with noise = in the study file.",
    "robust=True": "robust = true",
}


def reword(text: str) -> str:
    for python, plain in _REWORDINGS.items():
        text = text.replace(python, plain)
    return text


def say(text: str) -> None:
    """On standard error, which leaves standard output for the results."""
    print(reword(text), file=sys.stderr)
