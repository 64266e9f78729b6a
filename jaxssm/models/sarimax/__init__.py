"""`SARIMAX`: a regression with seasonal ARIMA errors."""
