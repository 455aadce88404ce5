import logging
import warnings

import pytest


@pytest.fixture(scope="module")
def pypsa():
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        import pypsa

        patch.setattr(logging, "basicConfig", lambda **options: None)  # each new network calls it
        with pypsa.option_context("general.allow_network_requests", False):
            yield pypsa
