import os
from pathlib import Path

import pytest
import torch

# The matrices here are small, and the tests run in parallel processes.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public measurements that docs/data.md lists."""
    folder = os.environ.get("TORCHQST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHQST_DATA does not name the folder of public measurements")
    return Path(folder).resolve()
