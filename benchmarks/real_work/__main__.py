"""Measure bacc and its rivals on MiniLM and real sentences, in containers with CPU quotas.

Nothing sleeps: a container is throttled, paused or killed through Docker. Run it from the root of
the checkout, on Linux. It takes about 25 minutes on two cores.
"""

import gc
from pathlib import Path

import uvloop

from benchmarks import harness
from benchmarks.real_work import corpus, large, report, search, stream
from benchmarks.real_work.containers import Project
from benchmarks.sentences import WORDNET

WORKS = {"stream": stream.measure, "large": large.measure, "search": search.measure}


def main() -> None:
    flags = harness.parser(__doc__, "WordNet's data files", default=WORDNET)
    flags.add_argument("--work", choices=WORKS, action="append", help="measure only this")
    options = flags.parse_args()
    rounds, seconds, definitions = (1, 1.5, 2000) if options.quick else (2, 10.0, None)
    folder = Path("build/real-work-quick" if options.quick else "build/real-work")
    data, project = corpus.prepare(folder, options.data_dir, definitions), Project(folder)
    gc.disable()  # a collection in the load generator would count as latency
    results = {}
    with project.images():
        for work in options.work or WORKS:
            results[work] = uvloop.run(WORKS[work](project, data, rounds, seconds))
            report.write_table(options.out, work, results[work])
    if results.keys() == WORKS.keys():
        report.write_summary(options.out, results)


if __name__ == "__main__":
    main()
