"""What needs a second run, because the recorded rows cannot tell it: values between rows, integrals, errors."""
