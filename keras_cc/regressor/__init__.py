"""The scikit-learn estimator. It needs the extra `regressor`."""

try:
    import narwhals.stable.v2  # noqa: F401
    import pandas  # noqa: F401
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "ShareRegressor needs pandas, narwhals 2 and scikit-learn 1.6 or later. Install them, or "
        'the extra that holds them: pip install ".[regressor]" in a clone.'
    ) from error

from keras_cc.regressor._estimator import ShareRegressor

__all__ = ["ShareRegressor"]

ShareRegressor.__module__ = __name__  # A pickle then names it by this public path.
