"""A small model with a law and a plant, whose every figure is known by hand."""

import json

from lmigen.cli.main import main

# x+ = a x + u + w with u = -0.25 x and a in [0.25, 0.75]: the slowest pole is 0.5, and the peak gain 2.
MODEL = """
from lmigen import STAR, Model, block

def model(top=0.75, offset=0.0, claim="decay", plant=True, law=True, name="lag", body=""):
    m = Model(name)
    a = m.parameter("a", (0.25, top), rate=0.1)
    K, P = m.data("K", [[0.25]]), m.symmetric("P", 1)
    m.positive(block([[0.501 * P, STAR], [a * P - P * K, 0.501 * P]]), name="decay")
    m.guarantee("The state halves.", time="discrete")
    m.output("gain", K)
    if law:
        m.law().output("u", -K * m.law().input("x"))

    def loop(run):
        x = 1.0 if claim == "decay" else 0.0
        while True:
            u = run.step({"x": x})["u"][0]
            exec(body)
            yield {"error": x}
            x = (run.value(a) + offset) * x + u + (0 if claim == "decay" else run.disturbance(1)[0])

    if plant:
        m.simulation(loop, **{claim: {"decay": 0.501, "gain": 2.001}.get(claim, 1)})
    return m
"""
SHORT = ("--runs", 8, "--steps", 40)


def command(capsys, folder, verb, *options, source=MODEL, **settings):
    """The exit code and both streams. The files go to folder/out."""
    (folder / "lag.py").write_text(source, encoding="utf-8")
    pairs = [f"--set={name}={value}" for name, value in settings.items()]
    code = main([verb, str(folder / "lag.py"), "-o", str(folder / "out"), *pairs, *map(str, options)])
    out, err = capsys.readouterr()
    return code, out, err


def simulated(capsys, folder, *options, **settings):
    code, out, _ = command(capsys, folder, "simulate", "--json", *SHORT, *options, **settings)
    return code, json.loads(out)["simulation"]
