"""Time steps and the cache, held against simbench itself."""

import copy
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench

from gridstep import InputError, load_grid
from gridstep.grid.profiles import profiles_of
from gridstep.io.cache import cache_file, read_cached, write_cached

CODE = "1-LV-rural1--2-sw"


@pytest.fixture(scope="module")
def original():
    return simbench.get_simbench_net(CODE)


@pytest.fixture(autouse=True)
def builds(original, tmp_path, monkeypatch):
    """An empty cache, and a list of the slow loads."""
    codes = []
    monkeypatch.setenv("GRIDSTEP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(
        simbench, "get_simbench_net", lambda code: codes.append(code) or copy.deepcopy(original)
    )
    return codes


@pytest.mark.long
def test_time_steps_are_simbench_s(original, builds):
    expected = simbench.get_absolute_values(original, profiles_instead_of_study_cases=True)
    for source, step in [
        (CODE, 17000),
        (CODE, 0),
        (CODE, 1023),
        (CODE, 1024),
        (CODE, 35135),
        (original, 5000),
    ]:
        net = load_grid(source, time_step=step)
        assert "profiles" not in net
        for (element, column), values in expected.items():
            np.testing.assert_array_equal(net[element][column], values.loc[step])
    profiles = profiles_of(load_grid(CODE))
    assert (len(profiles), profiles.times[-1]) == (35136, "31.12.2016 23:45")
    for key, values in profiles.absolute(slice(1000, 3000)).items():
        np.testing.assert_array_equal(values, expected[key].iloc[1000:3000])
    assert builds == [CODE]


def test_the_cache_loses_nothing(original, builds):
    load_grid(CODE)
    net = load_grid(CODE)
    assert builds == [CODE]
    assert net.keys() == original.keys()
    assert net.std_types == original.std_types
    for name, item in original.items():
        if isinstance(item, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], item, check_exact=True, check_column_type=False)
    for name, table in original.profiles.items():
        pd.testing.assert_frame_equal(net.profiles[name], table, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("damage", [lambda data: data[:-99], lambda data: data.replace(b"0.4,", b"0.5,", 1)])
def test_a_damaged_cache_is_rebuilt(builds, damage):
    load_grid(CODE, 0)
    cache_file(CODE).write_bytes(damage(cache_file(CODE).read_bytes()))
    load_grid(CODE, 0)
    load_grid(CODE, 0)
    assert builds == [CODE, CODE]


def test_an_unwritable_cache_only_warns(tmp_path, original):
    (tmp_path / "cache").write_text("a file where the folder should be")
    with pytest.warns(UserWarning, match="GRIDSTEP_CACHE_DIR"):
        assert len(load_grid(CODE, 0).bus) == len(original.bus)


def test_writers_do_not_disturb_readers(original):
    def write_and_read(_):
        write_cached(cache_file(CODE), original)
        return read_cached(cache_file(CODE), 0)

    with ThreadPoolExecutor(3) as pool:
        assert all(net is not None for net in pool.map(write_and_read, range(4)))
    assert os.listdir(cache_file(CODE).parent) == [cache_file(CODE).name]


@pytest.mark.long
def test_a_cache_hit_does_not_import_simbench():
    load_grid(CODE)
    script = f"import sys, gridstep; gridstep.load_grid({CODE!r}, 5); sys.exit('simbench' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_net_is_copied_and_loses_its_storages(original):
    source = copy.deepcopy(original)
    pp.create_poly_cost(source, 0, "storage", 1)
    net = load_grid(source, time_step=3, storage=False)
    assert (len(net.storage), len(net.poly_cost)) == (0, 0)
    assert len(source.storage) > 0
    assert source.load.equals(original.load)
    assert "profiles" in source


def test_an_element_without_a_profile_keeps_its_value(original):
    source = copy.deepcopy(original)
    index = pp.create_load(source, source.bus.index[0], 0.25)
    assert load_grid(source, 7).load.p_mw[index] == 0.25
    source.load.loc[index, "profile"] = "unheard"
    with pytest.raises(InputError, match=f"load {index}, profile: the profile 'unheard_pload' is missing"):
        load_grid(source, 7)


@pytest.mark.parametrize(
    ("source", "step", "message"),
    [
        (CODE, 35136, "0 to 35135"),
        (CODE, -1, "0 to 35135"),
        (CODE, 1.5, "whole number"),
        ("1-hv-urban-1-no_sw", None, "did you mean 1-HV-urban--1-no_sw"),
        (pp.create_empty_network(), 0, "no profiles"),
        (42, None, "not int"),
    ],
)
def test_bad_arguments(source, step, message):
    load_grid(CODE, 0)
    with pytest.raises(InputError, match=message):
        load_grid(source, step)
