// Batches of small fits by Ceres's TinySolver, with Jacobians written by hand.
// `tiny_solver.py` compiles this. Each Jacobian is stored by columns.

#include <ceres/tiny_solver.h>

#include <Eigen/Dense>
#include <cmath>

namespace {

template <typename Real, int kResiduals, int kParameters>
struct Model {
  using Scalar = Real;
  enum { NUM_RESIDUALS = kResiduals, NUM_PARAMETERS = kParameters };
  const Real* t;
  const Real* y;
};

// x0 exp(-((t - x1) / x2)^2 / 2) + x3
struct Peak : Model<double, 64, 4> {
  bool operator()(const double* x, double* r, double* jacobian) const {
    const double inverse = 1 / x[2];
    for (int i = 0; i < 64; ++i) {
      const double z = (t[i] - x[1]) * inverse, bell = std::exp(-z * z / 2);
      r[i] = x[0] * bell + x[3] - y[i];
      if (jacobian == nullptr) continue;
      const double slope = x[0] * inverse * z * bell;
      jacobian[i] = bell;
      jacobian[64 + i] = slope;
      jacobian[128 + i] = slope * z;
      jacobian[192 + i] = 1;
    }
    return true;
  }
};

// x0 / (1 + exp(x2 (x1 - t))) + x3
struct Sigmoid : Model<double, 64, 4> {
  bool operator()(const double* x, double* r, double* jacobian) const {
    for (int i = 0; i < 64; ++i) {
      const double rise = 1 / (1 + std::exp(x[2] * (x[1] - t[i])));
      r[i] = x[0] * rise + x[3] - y[i];
      if (jacobian == nullptr) continue;
      const double slope = x[0] * rise * (1 - rise);
      jacobian[i] = rise;
      jacobian[64 + i] = -slope * x[2];
      jacobian[128 + i] = slope * (t[i] - x[1]);
      jacobian[192 + i] = 1;
    }
    return true;
  }
};

// x0 exp(-((a - x1)^2 + (b - x2)^2) / (2 x3^2)) + x4, where `t` holds every a and then every b.
struct Spot : Model<float, 25, 5> {
  bool operator()(const float* x, float* r, float* jacobian) const {
    const float inverse = 1 / x[3];
    for (int i = 0; i < 25; ++i) {
      const float a = (t[i] - x[1]) * inverse, b = (t[25 + i] - x[2]) * inverse;
      const float square = a * a + b * b, bell = std::exp(-square / 2);
      r[i] = x[0] * bell + x[4] - y[i];
      if (jacobian == nullptr) continue;
      const float slope = x[0] * inverse * bell;
      jacobian[i] = bell;
      jacobian[25 + i] = slope * a;
      jacobian[50 + i] = slope * b;
      jacobian[75 + i] = slope * square;
      jacobian[100 + i] = 1;
    }
    return true;
  }
};

// Replace each start in `xs` by its fit. `tolerance` is on the change of the sum of squares.
template <typename M, typename Real>
void FitAll(int count, const Real* t, const Real* ys, Real* xs, double tolerance) {
  ceres::TinySolver<M> solver;
  solver.options.function_tolerance = tolerance;
  for (long k = 0; k < count; ++k) {
    const M model{{t, ys + k * M::NUM_RESIDUALS}};
    Eigen::Map<typename ceres::TinySolver<M>::Parameters> result(xs + k * M::NUM_PARAMETERS);
    typename ceres::TinySolver<M>::Parameters x = result;
    solver.Solve(model, &x);
    result = x;
  }
}

}  // namespace

extern "C" {

void peak(int count, const double* t, const double* ys, double* xs, double tolerance) {
  FitAll<Peak>(count, t, ys, xs, tolerance);
}

void sigmoid(int count, const double* t, const double* ys, double* xs, double tolerance) {
  FitAll<Sigmoid>(count, t, ys, xs, tolerance);
}

void spot(int count, const float* t, const float* ys, float* xs, double tolerance) {
  FitAll<Spot>(count, t, ys, xs, tolerance);
}
}
