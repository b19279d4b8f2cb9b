"""Real English sentences for the benchmarks of text models.

They are the definitions and usage examples of WordNet 3.0 (Princeton University), which Debian's
package wordnet-base installs.
"""

import random
import re
from pathlib import Path

WORDNET = Path("/usr/share/wordnet")


def wordnet_definitions(folder: Path) -> list[str]:
    """Return all different definitions from WordNet's data files, in the same random order."""
    found = sorted({text.strip("; ") for text in re.findall(r' \| ([^"\n]+)', _read(folder))})
    return random.Random(0).sample(found, len(found))


def wordnet_sentences(folder: Path, count: int) -> list[str]:
    """Return `count` different sentences from WordNet's data files, the same ones every time."""
    found = sorted(set(re.findall(r'"([^"\n]+)"', _read(folder))))
    return random.Random(0).sample(found, count)


def _read(folder: Path) -> str:
    return "".join((folder / f"data.{kind}").read_text() for kind in ("adj", "adv", "noun", "verb"))
