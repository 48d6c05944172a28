// The evidence engine: from weights and test results to likelihood, posteriors and covariance.

class Engine {
 public:
  Engine(const evidence::Plan& plan, const evidence::Factors& factors, Index n_directions,
         Heartbeat& heartbeat)
      : plan_(plan),
        factors_(factors),
        pools_(plan, factors, n_directions),
        sweep_(factors, n_directions, heartbeat) {}

  void operator()(const evidence::Chunk& chunk, const evidence::Batch& batch,
                  evidence::Totals& totals) {
    const double* likelihood = evidence::has_closed_form(plan_, factors_, chunk)
                                   ? pools_.run(chunk, batch, totals)
                                   : nullptr;
    bool swept = false;
    for (Index block = 0; block < chunk.count; ++block) {
      if (likelihood && likelihood[block] >= evidence::safe_likelihood) {
        if (batch.log_likelihood) batch.log_likelihood[block] = std::log(likelihood[block]);
        continue;
      }
      const double value = sweep_.run(Chain{plan_, factors_, chunk, batch, block}, totals);
      if (batch.log_likelihood) batch.log_likelihood[block] = value;
      swept = true;
    }
    if (swept) sweep_.flush(totals);
  }

  bool reads_directions(const evidence::Chunk& chunk) const {
    return !evidence::needs_variance_only(plan_, factors_, chunk);
  }

 private:
  const evidence::Plan& plan_;
  const evidence::Factors& factors_;
  Pools pools_;
  Sweep sweep_;
};

// Runs a model over the chunks of a schedule. Each thread makes its own Model(plan, input), whose
// operator()(chunk, engine, totals) fills a Batch, calls the engine and adds its own sums.
template <class Model, class Input>
evidence::Evaluation run_model(const evidence::Plan& plan, const evidence::Factors& factors,
                               const evidence::Schedule& schedule, const Input& input,
                               const Execution& execution) {
  const auto zero = [&] {
    return evidence::Totals(factors, schedule.n_directions, schedule.outer, schedule.n_by_group);
  };
  std::vector<std::optional<evidence::Totals>> totals(schedule.tasks.size());
  parallel_workers(execution, length(totals), schedule.nanoseconds, [&](Heartbeat& heartbeat) {
    return [&, model = Model(plan, input),
            engine = Engine(plan, factors, schedule.n_directions, heartbeat)](Index task) mutable {
      // Sums in this thread's memory share no cache line.
      evidence::Totals own = zero();
      for (Index chunk : schedule.tasks[task]) {
        heartbeat();
        model(plan.chunks[chunk], engine, own);
      }
      totals[task] = std::move(own);
    };
  });
  if (totals.empty()) return {plan, zero()};
  for (; totals.size() > 1; totals.pop_back()) *totals.front() += *totals.back();
  return {plan, *totals.front()};
}
