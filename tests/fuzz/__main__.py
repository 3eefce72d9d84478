"""python -m tests.fuzz TARGET FOLDER [libFuzzer flags, such as -max_total_time=150]

TARGET is text, query, workload or plan. FOLDER keeps the corpus, and any input that crashed.
To run such an input again, give its path as the only flag.
"""

import random
import sys
import warnings
from pathlib import Path

import atheris
from google.protobuf.message import DecodeError

_MEASURED = ["apexdp", "analyzer_service", "data_service", "translator_service"]

with atheris.instrument_imports(include=_MEASURED, exclude=["apexdp.v1"]):
    from tests.fuzz import seeds, targets
    from tests.fuzz.mutation import mutate

_WORDS = """
    BIN ON COUNT(*) WHERE HAVING ORDER BY LIMIT ERROR CONFIDENCE AND OR NOT IN IS NULL BETWEEN AS
    HISTOGRAM( PREFIX( VALUES( DATE TIMESTAMP INTERVAL SELECT FROM GROUP SUM( AVG( MEDIAN( TRUE
    age cost ward insured day seen note 1e308 1e-9999 9223372036854775808 0 -0.0 % '' '0001-01-01'
    '9999-12-31' year second ( ) , { } <= <> --
    QUANTILE( ABS( LOWER( LENGTH( EXTRACT( DATE_TRUNC( JACCARD( LIKE MIN COUNT DESC + - * /
    CASE WHEN THEN ELSE END CAST( ::int ::date || ^ // DISTINCT FILTER( OVER( PARTITION WITHIN ALL
    WITH (SELECT JOIN USING( ROLLUP( OFFSET QUALIFY SPEND VARIANCE( CORR( MAX( ROUND( COALESCE( /**/
"""


def _mutate_text(raw, most, seed):
    draw = random.Random(seed)
    if draw.random() < 0.5:
        return atheris.Mutate(raw, most)
    words = raw.split(b" ")
    at = draw.randrange(len(words))
    word = draw.choice(_WORDS.split()).encode()
    # A list stays a list when one of its members is replaced.
    words[at : at + draw.randrange(2)] = [word + b"," * words[at].endswith(b",")]
    return b" ".join(words)[:most]


def _mutator(kind):
    def changed(raw, most, seed):
        draw = random.Random(seed)
        try:
            message = kind.FromString(raw)
        except DecodeError:
            message = None
        if message is None or draw.random() < 0.2:
            return atheris.Mutate(raw, most)
        for _ in range(draw.randint(1, 3)):
            mutate(message, draw)
        return message.SerializeToString()[:most]

    return changed


def main(name, folder, *flags):
    warnings.simplefilter("error", RuntimeWarning)  # an overflow in numpy is a crash too
    corpus = Path(folder, "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    examples = getattr(seeds, name)()
    for number, each in enumerate(examples):
        (corpus / f"seed{number}").write_bytes(each if name == "text" else each.SerializeToString())
    inputs = [] if any(not flag.startswith("-") for flag in flags) else [str(corpus)]
    settings = [f"-artifact_prefix={folder}/", "-timeout=60", "-rss_limit_mb=1024"]
    atheris.Setup(
        [sys.argv[0], *inputs, *settings, "-max_len=4096", *flags],
        getattr(targets, name),
        custom_mutator=_mutate_text if name == "text" else _mutator(type(examples[0])),
    )
    atheris.Fuzz()


if len(sys.argv) < 3 or sys.argv[1] not in ("text", "query", "workload", "plan"):
    sys.exit(__doc__)
main(*sys.argv[1:])
