"""Runs the shell's statements: queries, settings, and commands that start with a backslash."""

import os
import re
import shutil
from collections.abc import Callable

import click

from apexdp import Client, Dataset, InvalidInput, InvalidQuery, Quote
from apexdp._common.query_text import stated
from apexdp._display import number, visible
from apexdp._errors import excerpt, nearest
from gateway.presentation import reports, shares
from gateway.presentation.output import Report, say
from gateway.queries import quoted_prices, settings, suggestions
from gateway.shell import chart

# Each command's argument, and what it does.
COMMANDS = {
    "describe": ("[DATASET]", "The columns, and queries to start with."),
    "quote": ("QUERY", "Its price under every mechanism. This is free."),
    "advise": ("QUERY", "Its price at other accuracies. This is free."),
    "independent": ("QUERY", "Ask it with new noise at the full price, as a second opinion."),
    "budget": ("[DATASET]", "How much of the budget is left."),
    "history": ("[DATASET]", "Past queries and their outcomes."),
    "datasets": ("", "The datasets that you may query."),
    "use": ("DATASET", "Complete its names, and show its budget in the prompt."),
    "help": ("", "This list."),
    "quit": ("", "Leave. So does Ctrl-D."),
}

_ABOUT_SPEND = "What to spend without ERROR or SPEND. Also RESET and SHOW."
_COMMAND = re.compile(r"(?:\\|(?=(?:help|quit|exit)\b))(\w*)\s*(.*)", re.IGNORECASE | re.DOTALL)
_SOURCE = re.compile(r"""\b(?:FROM|BIN)\s+(?:(\w+)|"((?:[^"]|"")*+)")""", re.IGNORECASE)


class Conversation:
    """The state of one shell: its client, the known datasets and the current one.

    `confirm` is called before a query that costs more than the fraction `confirm_above` of the
    remaining budget. The query is sent only if it returns True.
    """

    def __init__(self, client: Client, confirm_above: float, confirm: Callable[[], bool]) -> None:
        self._client = client
        self._confirm_above = confirm_above
        self._confirm = confirm
        self._initial_spend = client.spend
        self.datasets: dict[str, Dataset] = {}
        self.current: Dataset | None = next(iter(self._list()), None)

    def use(self, name: str) -> Dataset:
        """Make a dataset the current one, and return its schema."""
        self.current = self.datasets[name.casefold()] = self._client.describe(name)
        return self.current

    def named_in(self, query: str) -> Dataset | None:
        """The dataset that a query is about, or else the current one."""
        names = [(plain or quoted.replace('""', '"')) for plain, quoted in _SOURCE.findall(query)]
        return next(filter(None, (self.datasets.get(x.casefold()) for x in names)), self.current)

    def prompt_text(self) -> str:
        """The prompt's text: the current dataset, and how much of its budget is left."""
        if self.current is None:
            return "apex"
        budget = self._client.budget(self.current.name)
        share = shares.percent(shares.share_left(budget))
        return f"{visible(self.current.name)} (ε {number(budget.remaining, 3)}, {share} left)"

    def run(self, statement: str) -> None:
        """Run one statement and print its result. It raises `EOFError` if the user quits."""
        if command := _COMMAND.fullmatch(statement):
            report = self._run_command(command[1].lower(), command[2])
        elif settings.is_setting(statement):
            report = Report(before=[settings.run(statement, self._client, self._initial_spend)])
        else:
            report = self._ask(statement)
        click.echo(report.as_text() + "\n")

    def _list(self) -> list[Dataset]:
        found = self._client.datasets()
        self.datasets = {each.name.casefold(): each for each in found}
        return found

    def _ask(self, query: str, *, independent: bool = False) -> Report:
        quote = self._client.quote(query, independent=independent)
        self.current = self.named_in(query)
        # This is a quick first check, and `_confirmed` works out the real share. Under (ε, δ) that
        # is about the square of the share of ε, so this check errs towards a closer look.
        costs = (each.epsilon_upper for each in quote.quotes if each.mechanism == quote.chosen)
        expensive = max(costs, default=0) > self._confirm_above * quote.budget.remaining
        if expensive and not self._confirmed(query, quote, independent=independent):
            tool = "advise" if stated(query).only_one_error else "quote"
            return Report(before=[f"Not asked, and nothing was charged. Try \\{tool} before it."])
        request_id = os.urandom(12).hex()
        try:
            answer = self._client.ask(query, request_id=request_id, independent=independent)
        except KeyboardInterrupt:
            flags = f"--request-id {request_id}" + " --independent" * independent
            same = f", with APEX_SPEND={self._client.spend}" * bool(self._client.spend)
            say(f"It may have been charged. To see it, use apex ask {flags}{same}.")
            raise
        return chart.of_answer(answer, shutil.get_terminal_size().columns)

    def _confirmed(self, query: str, quote: Quote, *, independent: bool) -> bool:
        """Whether to send a query: either it is cheap enough, or the user accepts its price."""
        price, budget = quoted_prices.of_quote(query, quote).price, quote.budget
        if stated(query).only_one_error:
            advice = self._client.advise(query, spend=0, independent=independent)
            price = next(each for each in advice.prices if each.error == advice.error)
        if shares.share_taken(price, budget) <= self._confirm_above:
            return True
        say(f"{shares.in_words(price, budget)} ({shares.cost_text(price)}).")
        return self._confirm()

    def _run_command(self, name: str, argument: str) -> Report:
        client = self._client
        match name:
            case "quit" | "exit" | "q":
                raise EOFError
            case "help":
                rows = [(f"\\{key} {takes}", does) for key, (takes, does) in COMMANDS.items()]
                rows.append((f"SET {settings.NAME} = '1%'", _ABOUT_SPEND))
                after = ["Anything else is a query, which is asked and paid for."]
                return Report(("command", "shows or does"), rows, after=after)
            case "datasets":
                return reports.of_datasets(self._list())
            case "quote":
                return reports.of_quote(client.quote(argument))
            case "advise":
                return reports.of_advice(suggestions.advice(client, argument), None)
            case "independent":
                return self._ask(argument, independent=True)
            case "use":
                return Report(before=[f"Using {self._dataset(argument).name}."])
            case "describe":
                dataset = self._dataset(argument)
                first = suggestions.suggested(client, dataset)
                return reports.of_dataset(dataset, first + suggestions.summaries(client, dataset))
            case "budget":
                return reports.of_budget(client.budget(self._dataset(argument).name))
            case "history":
                return reports.of_history(client.history(self._dataset(argument).name), whole=False)
        raise InvalidInput(f"There is no command {excerpt(name)}. {nearest(name, COMMANDS)}")

    def _dataset(self, name: str) -> Dataset:
        if quoted := re.fullmatch(r'"(.*)"', name):
            name = quoted[1].replace('""', '"')
        if not (name := name or (self.current.name if self.current else "")):
            raise InvalidQuery("Name a dataset. \\datasets lists them.")
        return self.use(name)
