import numpy as np
import pytest
from numpy.testing import assert_allclose
from solvers.fit_published import FEATURES, PRINTED, STATIONS, WEIGHTED_STATIONS, table
from solvers.fit_reference import OPTIMAL

import pcreg
from pcreg.transform import rotation_angles

zeng_examples = pytest.mark.parametrize("path", [FEATURES, WEIGHTED_STATIONS], ids=["features", "stations"])


def close(got, printed, tolerance):
    assert_allclose(got, printed, rtol=0, atol=tolerance)


@zeng_examples
@pytest.mark.parametrize("method", OPTIMAL)
def test_zeng_parameters_errors_and_covariances(path, method):
    printed, (x, y, w), (check_x, check_y, _) = PRINTED[path.name], table(path), table(path, ["check"])
    fit = pcreg.fit(x, y, w, method=method)
    close(fit.transform.scale, printed["scale"], 1e-10)
    close(fit.transform.gibbs, printed["gibbs"], 1e-10)
    close(fit.transform.translation, printed["translation"], 1e-4)
    close(fit.sigma0, printed["sigma0"], 1e-8)
    close(fit.source_errors, printed["source_errors"], 1e-4)
    close(fit.target_errors, printed["target_errors"], 1e-4)
    close(fit.transform.apply(check_x) - check_y, printed["check_errors"], 1e-4)
    covariance = np.array(printed["covariance_scale_gibbs"])
    close(fit.covariance_gibbs, covariance, 1e-5 * covariance.max())
    close(fit.covariance_at([np.average(x, 0, w)])[0] / printed["variance_at_barycentre"], np.eye(3), 1e-5)


def test_zeng_angles_are_in_the_coordinate_frame_convention():
    features, stations = (
        np.degrees(rotation_angles(pcreg.fit(*table(path)).transform.rotation, "coordinate_frame"))
        for path in (FEATURES, WEIGHTED_STATIONS)
    )
    close(features, PRINTED[FEATURES.name]["frame_angles_deg"], 1e-8)
    close(stations * 3600, PRINTED[WEIGHTED_STATIONS.name]["frame_angles_arcsec"], 1e-7)


def test_zeng_ordinary_least_squares():
    fit = pcreg.fit(*table(FEATURES), errors="target")
    close(fit.sigma0, PRINTED[FEATURES.name]["sigma0_with_target_errors_only"], 1e-4)
    assert not fit.source_errors.any()


@zeng_examples
def test_zeng_starts_take_no_more_iterations_than_printed(path):
    printed = PRINTED[path.name]
    for start in printed["starts"]:
        fit = pcreg.fit(*table(path), initial=pcreg.Transform.from_gibbs(start["gibbs"]))
        close(fit.transform.gibbs, printed["gibbs"], 1e-10)
        assert 2 <= fit.iterations <= start["iterations"]


def test_the_translation_is_far_less_certain_than_the_barycentre():
    close(np.sqrt(np.diag(pcreg.fit(*table(WEIGHTED_STATIONS)).covariance))[:3], [6.9, 8.5, 7.0], 0.06)


@pytest.mark.parametrize("method", ["cayley", "quaternion"])
@pytest.mark.parametrize("scale", ["sum", "rms", "regression"])
def test_zavoti_scale_estimators(method, scale):
    printed = PRINTED[STATIONS.name]
    row = printed["by_scale_estimator"][scale]
    fit = pcreg.fit(*table(STATIONS), method=method, errors="target", scale=scale)
    close(fit.transform.scale, row["scale"], 1e-10)
    close(fit.transform.gibbs, printed["gibbs"], 1e-10)
    close(fit.transform.translation, row["translation"], 1e-3)
    close(fit.sigma0, row["sigma0"], 1e-7)
    arcseconds = np.degrees(rotation_angles(fit.transform.rotation, "position_vector")) * 3600
    close(arcseconds, [0.9984977, -0.8936958, -0.9930877], 1e-5)
