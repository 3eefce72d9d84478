"""Tab completion of commands, keywords, datasets, columns and categories."""

import re
from collections.abc import Iterable, Iterator

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from apexdp import Column
from apexdp._common.spelling import constant_text, name_text
from apexdp._display import visible
from gateway.queries import builder, settings
from gateway.shell.conversation import COMMANDS, Conversation

_KEYWORDS = (
    *("SELECT", "FROM", "WHERE", "GROUP BY", "HAVING", "ORDER BY", "DESC", "LIMIT", "BIN"),
    *("ERROR", "CONFIDENCE", "MIN COUNT", "AND", "OR", "NOT", "BETWEEN", "IN", "IS NULL", "LIKE"),
    *("COUNT(*)", "SUM(", "AVG(", "MEDIAN(", "QUANTILE(", "HISTOGRAM(", "PREFIX(", "VALUES("),
    *("SPEND", "DISTINCT", "MIN(", "MAX(", "VARIANCE(", "STDDEV(", "COVAR(", "CORR("),
    *("REGR_SLOPE(", "PERCENTILE_CONT(", "FILTER (WHERE", "OVER (", "PARTITION BY", "ROLLUP("),
    *("CASE", "WHEN", "THEN", "ELSE", "END", "COALESCE(", "NULLIF(", "CAST(", "ROUND(", "FLOOR("),
    *("EXTRACT(", "DATE_TRUNC(", "WITH", "JOIN", "OFFSET", "SET", "RESET", "SHOW"),
)
_BEFORE_SETTING = re.compile(r"(?:\A|[;\n])[ \t]*+(?:SET|RESET|SHOW)\s++\Z", re.IGNORECASE)
_LOOK_BACK = 2000
_NAME = r"""(?:\w++|"(?:[^"]|"")*+")"""
_TOKEN = re.compile(r"""'(?:[^']|'')*+'?|(?:[\w\\.]|"(?:[^"]|"")*+"?)++""")
_COMPARED = re.compile(
    rf"({_NAME}(?:\.{_NAME})?)\s*(?:=|<>|!=|(?:NOT\s+)?IN\s*\((?:\s*'(?:[^']|'')*+'\s*,)*)\s*\Z",
    re.IGNORECASE,
)
_BEFORE_DATASET = re.compile(r"(?:\bFROM|\bBIN|\\(?:use|describe|budget|history))\s+\Z", re.I)


def _plain(sql_name: str) -> str:
    return re.sub("[\"']", "", sql_name).casefold()


class SchemaCompleter(Completer):
    """Completes the word at the cursor from the public schema of the query's dataset."""

    def __init__(self, conversation: Conversation) -> None:
        self._conversation = conversation

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        typed = document.text_before_cursor
        word = next((x[0] for x in _TOKEN.finditer(typed) if x.end() == len(typed)), "")
        before = typed[: len(typed) - len(word)][-_LOOK_BACK:]
        dataset = self._conversation.named_in(document.text)
        columns = builder.columns(dataset) if dataset else {}
        for text, kind in self._choices(before, word, columns):
            if _plain(text).startswith(_plain(word)):
                yield Completion(text, -len(word), display=visible(text), display_meta=kind)

    def _choices(
        self, before: str, word: str, columns: dict[str, Column]
    ) -> Iterable[tuple[str, str]]:
        """What may follow the text `before`, as pairs of a completion and its description."""
        if word.startswith("\\"):
            return [(f"\\{name}", does) for name, (_, does) in COMMANDS.items()]
        if _BEFORE_SETTING.search(before):
            return [(settings.NAME, "setting")]
        if _BEFORE_DATASET.search(before):
            return [(name_text(x.name), "dataset") for x in self._conversation.datasets.values()]
        if compared := _COMPARED.search(before):
            for sql_name, column in columns.items():
                if _plain(sql_name) == _plain(compared[1]) and column.values:
                    return [(constant_text(value), "") for value in column.values]
        if word.startswith("'"):
            return []
        named = [(sql_name, column.type) for sql_name, column in columns.items()]
        return named + [(keyword, "") for keyword in _KEYWORDS if word]
