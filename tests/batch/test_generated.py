import pytest

from tests.generated.batches import Batch
from tests.generated.search import outcome


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 400), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_member_is_silently_wrong_or_refused(seeds):
    found = {seed: outcome(Batch(seed)) for seed in seeds}
    assert {k: said for k, said in found.items() if said[0] in ("silent miss", "refused")} == {}
