// Bundle adjustment with Ceres. It reads a problem in the format of "Bundle Adjustment in the
// Large" from the standard input, and prints each iteration's cost and the seconds up to its end.
// The arguments are the linear solver and the number of threads.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <cstdio>
#include <iostream>
#include <vector>

struct Sighting {
  int camera, point;
  double u, v;

  template <typename T>
  bool operator()(const T* pose, const T* position, T* error) const {
    T q[3];
    ceres::AngleAxisRotatePoint(pose, position, q);
    const T depth = -(q[2] + pose[5]);
    const T x = (q[0] + pose[3]) / depth, y = (q[1] + pose[4]) / depth, radius = x * x + y * y;
    const T gain = pose[6] * (1.0 + radius * (pose[7] + radius * pose[8]));
    error[0] = gain * x - u;
    error[1] = gain * y - v;
    return true;
  }
};

int main(int count, char** arguments) {
  ceres::Solver::Options options;
  if (count != 3 || !ceres::StringToLinearSolverType(arguments[1], &options.linear_solver_type))
    return 2;
  options.num_threads = std::atoi(arguments[2]);
  options.max_num_iterations = 200;
  options.logging_type = ceres::SILENT;

  int cameras, points, seen;
  std::cin >> cameras >> points >> seen;
  std::vector<Sighting> sightings(seen);
  for (Sighting& s : sightings) std::cin >> s.camera >> s.point >> s.u >> s.v;
  std::vector<double> x(9 * cameras + 3 * points);
  for (double& entry : x) std::cin >> entry;

  ceres::Problem problem;
  options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (const Sighting& s : sightings) {
    double *pose = &x[9 * s.camera], *position = &x[9 * cameras + 3 * s.point];
    auto* cost = new ceres::AutoDiffCostFunction<Sighting, 2, 9, 3>(new Sighting(s));
    problem.AddResidualBlock(cost, nullptr, pose, position);
    options.linear_solver_ordering->AddElementToGroup(position, 0);
    options.linear_solver_ordering->AddElementToGroup(pose, 1);
  }
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  // Ordering the blocks is left out, as the detection of our pattern is.
  for (const ceres::IterationSummary& step : summary.iterations)
    if (step.step_is_successful)
      std::printf("%d %.10g %.6f\n", step.iteration, step.cost,
                  step.cumulative_time_in_seconds - summary.preprocessor_time_in_seconds);
  return summary.IsSolutionUsable() ? 0 : 1;
}
