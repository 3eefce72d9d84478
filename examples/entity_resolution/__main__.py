"""The analyst's part: learn one rule, as the holder of APEX_TOKEN at APEX_SERVER."""

import argparse
import os
import sys

import apexdp
from examples.entity_resolution.cleaner import Cleaner
from examples.entity_resolution.strategies import STRATEGIES, learn

parser = argparse.ArgumentParser("python -m examples.entity_resolution", description=__doc__)
parser.add_argument("dataset")
parser.add_argument("strategy", choices=STRATEGIES)
parser.add_argument("--error", type=float, default=320, help="of every query, in pairs")
parser.add_argument("--cleaner", type=int, default=0, help="seeds the cleaner's habits")
given = parser.parse_args()

server = os.environ.get("APEX_SERVER", "localhost:50051")
try:
    with apexdp.connect(server, token=os.environ.get("APEX_TOKEN")) as apex:
        cleaner = Cleaner.sample(given.cleaner)
        print(learn(apex, given.dataset, given.strategy, cleaner, given.error))
        print(f"ε = {apex.budget(given.dataset).spent:.3f} is spent.", file=sys.stderr)
except apexdp.ApexError as error:
    sys.exit(str(error))
