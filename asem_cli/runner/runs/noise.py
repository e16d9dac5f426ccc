"""This module seeds the noise of a user's simulator, and keeps it apart from a solver's random numbers."""

import gc
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from asem_cli.study.running.worker import evaluation_seed

BIT_GENERATORS = (np.random.MT19937, np.random.PCG64, np.random.PCG64DXSM, np.random.Philox, np.random.SFC64)
Generator = np.random.BitGenerator | random.Random


def find_generators() -> set[Generator]:
    """Return the random number generators that exist in this process."""
    # A call of isinstance would wake every lazy proxy.
    return {
        instance
        for instance in gc.get_objects()
        if issubclass(type(instance), BIT_GENERATORS) or type(instance) is random.Random
    }


class SimulatorNoise:
    """A simulator's noise is a stream of seeds, one for each evaluation, and the generators that it owns."""

    def __init__(self, *, is_noisy: bool, own_generators: Iterable[Generator] = ()) -> None:
        self._is_noisy = is_noisy
        self._stream: tuple[int, ...] = ()
        self._numbers = count()
        # A first draw tells the generators apart, whatever the order in which they were found.
        self._first_draws = {
            generator: generator.getrandbits(64)
            if isinstance(generator, random.Random)
            else generator.random_raw()
            for generator in own_generators
        }

    def restart(self, *stream: int) -> None:
        """Begin the noise that these numbers alone decide."""
        self._stream, self._numbers = stream, count()
        seed = evaluation_seed(True, *stream)
        for generator, first_draw in self._first_draws.items():
            if isinstance(generator, random.Random):
                generator.seed(first_draw + seed)
            else:
                generator.state = type(generator)([first_draw, seed]).state

    @contextmanager
    def evaluation(self) -> Iterator[int]:
        """Yield the next evaluation's seed. The global generators follow it, and are restored afterwards.

        A solver may seed those generators or draw from them, and neither must change the noise.
        """
        seed = evaluation_seed(self._is_noisy, *self._stream, next(self._numbers))
        if not self._is_noisy:
            yield seed
            return
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        # Python and NumPy share one algorithm, so they are given different seeds.
        random.seed(f"noise {seed}")
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield seed
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
