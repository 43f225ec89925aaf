//! How measurements are shown.

use crtbench_client::v1::Measurement;

#[test]
fn a_value_is_rounded_by_its_tolerance_and_never_across_a_limit() {
    for (value, low, high, expected) in [
        (300.22356623155866, Some(298.0), Some(302.0), "300.2"),
        (0.31312345, Some(0.309), Some(0.317), "0.3131"),
        (1.23456, Some(1.1), Some(1.3), "1.23"),
        (15625.4, Some(15525.0), Some(15725.0), "15625"),
        (-0.0001, Some(-1.0), Some(1.0), "0.0"),
        (302.004, Some(298.0), Some(302.0), "302.004"),
        (301.96, Some(297.97), Some(301.97), "301.96"),
        (300.22356623155866, Some(298.0), None, "300.2236"),
        (297.99999999, Some(298.0), None, "297.99999999"),
        (0.41234, Some(0.0), Some(100.0), "0.412"),
        (12.34, Some(12.0), Some(1e6), "12.3"),
        (5.0, Some(5.0), Some(5.0), "5"),
        (0.1 + 0.2, None, None, "0.3"),
        (-1.5e-3, None, None, "-0.0015"),
        (157_500_001.2, None, None, "157500001"),
        (1.23456789e-20, None, None, "1.234568e-20"),
        (1e300, Some(0.0), Some(1.0), "1e300"),
    ] {
        let measurement = Measurement { value, low, high, ..Default::default() };
        assert_eq!(measurement.rounded(), expected, "{measurement:?}");
    }
}

#[test]
fn a_limit_loses_only_the_error_of_its_arithmetic() {
    let measurement = Measurement { low: Some(0.313 - 0.004), ..Default::default() };
    assert_eq!(measurement.rounded_limits(), ["0.309", ""]);
}
