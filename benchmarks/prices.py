"""What some common shapes cost, with pure ε and with (ε, δ). Prices need no rows."""

from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge
from benchmarks.markdown import print_table
from tests.compiling import bin_query, compiled, schema
from translator_service.translation import translate

ALPHA = 651.22  # 2% of the Adult table
RHO = 0.02436  # what a budget of (1, 1e-6) holds

DATASET = schema(**{f"c{at}": "integer" for at in range(10)})
DATASET.columns[0].min.integer, DATASET.columns[0].max.integer = 0, 99

DISJOINT, NESTED = "HISTOGRAM(c0, 0, 100, 1)", "PREFIX(c0, 0, 100, 1)"
QUERIES = {
    "100 disjoint counts (QW1)": bin_query(DISJOINT, ""),
    "100 nested counts (QW2)": bin_query(NESTED, ""),
    "10 counts that overlap freely": bin_query(", ".join(f"c{at} = 1" for at in range(10)), ""),
    "Iceberg of 100 nested bins (QI1)": bin_query(NESTED, "HAVING COUNT(*) > 3256.1"),
    "Top 1 of 100": bin_query(DISJOINT, "ORDER BY COUNT(*) LIMIT 1"),
    "Top 10 of 100 (QT1)": bin_query(DISJOINT, "ORDER BY COUNT(*) LIMIT 10"),
    "Median over 100 values": "SELECT MEDIAN(c0) FROM t",
}


def cheapest(query, *, concentrated):
    """The least worst-case charge, and its mechanism."""
    request = compiled(f"{query} ERROR {ALPHA} CONFIDENCE 0.9995", DATASET).measurements[0].request
    request.concentrated = concentrated

    def charged(offer):
        loss = Epsilon.parse(offer.epsilon_upper.decimal)
        return float(charge(loss, 1, concentrated=concentrated, rho_divisor=offer.rho_divisor))

    best = min(translate(request).offers, key=charged)
    return charged(best), best.plan.WhichOneof("mechanism").replace("quantile", "cut")


def main():
    rows = []
    for name, query in QUERIES.items():
        epsilon, pure = cheapest(query, concentrated=False)
        rho, concentrated = cheapest(query, concentrated=True)
        rows.append(
            [name, pure, f"{epsilon * ALPHA:.1f}", int(1 / epsilon), concentrated, int(RHO / rho)]
        )
    header = ["Query", "Pure ε", "Cost", "Answers for ε = 1", "With δ", "Answers for (1, 1e-6)"]
    print_table(f"Prices at α = {ALPHA}", header, rows)


if __name__ == "__main__":
    main()
