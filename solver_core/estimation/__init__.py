"""What voltage readings say of the source, and of the model.

`review.review_voltages` has the steps in order. `source_forecast` carries its estimates forward.
Arrays have a row for each period, the periods are evenly spaced, and NaN is a missing reading.
"""
