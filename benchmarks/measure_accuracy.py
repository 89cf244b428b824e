"""The error of doubles at n = 2,000, against Ball's equations in many digits."""

import os

import epilib as epi

CASES = [
    (epi.Exponential(), 0.5),
    (epi.Gamma(2, 2), 2),
    (epi.Constant(), 0.5),
    (epi.Constant(), 5),
    (epi.Constant(), 500),
    (epi.Uniform(), 2),
    (epi.Gamma(0.05, 0.05), 2),
    (epi.Gamma(1000, 1000), 1),
    (epi.Weibull(2, 1), 2),
]

if __name__ == "__main__":
    os.environ["EPILIB_PROGRESS"] = "0"
    print("Largest relative error among probabilities above 1e-250")
    for period, rate in CASES:
        model = epi.StandardSIR(susceptibles=2000, contact_rate=rate, period=period)
        truth = model.final_size(digits=17).probabilities.astype(float)
        promised = truth > 1e-250
        error = abs(model.final_size().probabilities[promised] / truth[promised] - 1).max()
        print(f"| {period} | {rate} | {error:.1e} |", flush=True)
