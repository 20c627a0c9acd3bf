"""ep-service simulate"""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from ep_service.settings import value_type
from ep_service.settings.simulation import Observation, Pulsar

HELP = "write an observation that holds a known pulsar"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("out", type=Path, metavar="OUT", help="a .tim, .dat, .fil, .sf or .fits file")
    for title, kind in (("the pulsar", Pulsar), ("the observation", Observation)):
        group = parser.add_argument_group(title)
        for field in fields(kind):
            declared = field.metadata["option"]
            group.add_argument(
                declared.flag,
                type=value_type(field.type),
                default=field.default,
                choices=declared.choices,
                metavar=declared.metavar,
                help=declared.help.replace("%", "%%") + (" (default: %(default)s)" if field.default else ""),
            )


def run(args: Namespace) -> int:
    from ep_service.simulate import simulate

    pulsar, observation = (
        {field.name: getattr(args, field.name) for field in fields(kind)} for kind in (Pulsar, Observation)
    )
    print(json.dumps(simulate(args.out, Pulsar(**pulsar), Observation(**observation))))
    return 0
