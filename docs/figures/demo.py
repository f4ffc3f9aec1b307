"""Draw demo.png, the README's figure. `jaxsl fit -o DIR` writes the same as curves.png."""

from pathlib import Path

import jaxsl

if __name__ == "__main__":
    result = jaxsl.fit("dyer1974", jaxsl.datasets.prairie_grass())
    jaxsl.plot.stability(result).savefig(Path(__file__).with_suffix(".png"), dpi=90)
