"""The middle stage of the README's pipeline: adds its length to each word."""

import sharedq


@sharedq.worker("shouted", to="measured")
def measure(job: sharedq.Job) -> str:
    word = job.text.strip()
    return f"{word} {len(word)}"


if __name__ == "__main__":
    measure.run(until_empty=True)
