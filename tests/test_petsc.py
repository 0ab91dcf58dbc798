import numpy as np
import pytest
from analytic import relative_error

import hpcfield

pytestmark = pytest.mark.cluster


@pytest.fixture
def simulate(small_files, tmp_path):
    def run(name, **settings):
        files = {key: small_files / f"{key}.csv" for key in ("poses", "points")}
        result = hpcfield.simulate(
            small_files / "head.msh", coil="figure8", out=tmp_path / name, **files, **settings
        )
        return result["E"].to_numpy()

    return run


@pytest.mark.parametrize("name", ["coarse", "medium", "full"])
def test_petsc_matches_the_reference(shared, real_mesh, tmp_path, name):
    paths = sorted(shared.glob(f"reference/{name}/*.npz"))
    assert paths
    for path in paths:
        result = hpcfield.simulate(
            real_mesh(name),
            coil=shared / f"data/coils/{path.stem}.ccd",
            poses=path.with_suffix(".poses.csv"),
            points=path.with_name("points.csv"),
            solver="petsc",
            out=tmp_path / path.stem,
        )
        worst = max(map(relative_error, result["E"].to_numpy(), np.load(path)["E"]))
        print(f"{name}, {path.stem}: {worst:.1e}")
        assert worst < 1e-3


def test_options_reach_petsc(simulate):
    usual = simulate("fem")
    direct = {"ksp_type": "preonly", "-pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    assert relative_error(simulate("direct", solver="petsc", solver_options=direct), usual) < 1e-4
    assert (
        relative_error(simulate("loose", solver="petsc", solver_options={"ksp_rtol": 0.1}), usual)
        > 1e-3
    )
    with pytest.raises(hpcfield.ComputeError, match="did not converge in 1 iter"):
        simulate("short", solver="petsc", solver_options={"ksp_max_it": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"ksp_rtl": 1e-8}, "does not use the option 'ksp_rtl'"), ({"pc_type": "pardiso"}, "pardiso")],
)
def test_wrong_options_are_refused_before_a_store_is_made(simulate, tmp_path, options, message):
    with pytest.raises(hpcfield.InputError, match=message):
        simulate("out", solver="petsc", solver_options=options)
    assert not list(tmp_path.iterdir())
