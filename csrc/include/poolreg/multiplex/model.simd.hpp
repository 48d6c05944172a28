// See model.hpp. Cells depend on the parameters through a few variables: each infection's linear
// predictor, and the copula's. Each parameter belongs to one variable and has a column.

template <int infections>
class MultiplexModel {
  static constexpr int statuses = 1 << infections, variables = infections + 1;
  using Cell = Jet<variables>;

 public:
  MultiplexModel(const evidence::Plan& plan, const multiplex::Model& input)
      : plan_(plan), input_(input), columns_(input.n_parameters()) {
    for (int k = 0; k < infections; ++k) start_[k + 1] = start_[k] + input.margins[k].n_columns;
    start_[variables] = length(columns_);
  }

  void operator()(const evidence::Chunk& chunk, Engine& engine, evidence::Totals& totals) {
    const Index n = plan_.size(chunk);
    work_.resize(5, n);
    ones_.resize(n, 1);
    risks_.resize(3 * infections, n);
    for (int k = 0; k < infections; ++k) read_margin(k, chunk.first, n);
    if (start_[infections] < start_[variables]) columns_.back() = ones_.data();
    find_cells(n);
    find_directions(n);

    evidence::Batch batch;
    std::copy_n(weights_.data(), statuses, batch.weight);
    std::copy_n(posteriors_.data(), statuses, batch.posterior);
    batch.log_weight = [this](Index i, int status) { return cell(status, 0)[i]; };
    batch.direction = directions_.data();
    batch.slope = ones_.data();
    batch.variance = work_[0];
    engine(chunk, batch, totals);
    add_complete_data_terms(n, totals);
  }

 private:
  double* cell(int status, int entry) const { return cells_[status * Cell::size + entry]; }

  // Points to an infection's columns, and finds its log risk as a function of its predictor.
  void read_margin(int k, Index first, Index n) {
    const multiplex::Margin& margin = input_.margins[k];
    const double** const columns = columns_.data() + start_[k];
    for (Index j = 0; j < margin.n_columns; ++j)
      columns[j] = margin.columns + j * plan_.n_tested + first;
    double* const* const risk = risks_.data() + 3 * k;
    if (margin.terms) {
      for (int r = 0; r < 3; ++r)
        std::copy_n(margin.terms + (2 * r + 1) * plan_.n_tested + first, n, risk[r]);
      return;
    }
    double* const eta = work_[0];
    each_vector(n, [&](auto at) {
      Vec total = margin.offset ? at(margin.offset + first) : Vec{};
      for (Index j = 0; j < margin.n_columns; ++j) total += margin.coefficient[j] * at(columns[j]);
      at.set(eta, total);
    });
    const evidence::LinkTerms terms{{work_[1], work_[2]}, {work_[3], risk[1]}, {work_[4], risk[2]}};
    link_terms(margin.link, n, eta, terms);
    double* const log_risk = risk[0];
    each_vector(n, [=](auto at) {
      const Vec p = at(terms.weight[1]);
      at.set(log_risk, p < 0.5 ? log(p) : log1p(-at(terms.weight[0])));
    });
    for (Index i = 0; i < n; ++i)
      if (log_risk[i] < -700) log_risk[i] = evidence::log_weight(margin.link, eta[i], 1);
  }

  void find_cells(Index n) {
    cells_.resize(statuses * Cell::size, n);
    weights_.resize(statuses, n);
    posteriors_.resize(statuses, n);
    each_vector(n, [&](auto at) {
      Curve risk[infections];
      Cell found[statuses];
      for (int k = 0; k < infections; ++k)
        risk[k] = {at(risks_[3 * k]), at(risks_[3 * k + 1]), -at(risks_[3 * k + 2])};
      log_cells<infections>(input_.copula, risk, found);
      for (int status = 0; status < statuses; ++status) {
        at.set(weights_[status], exp(found[status].value()));
        for (int e = 0; e < Cell::size; ++e) at.set(cell(status, e), found[status].entry[e]);
      }
    });
  }

  void find_directions(Index n) {
    const Index size = length(columns_);
    directions_.resize((statuses - 1) * size, n);
    for (int status = 1; status < statuses; ++status)
      for (int v = 0; v < variables; ++v) {
        const double *own = cell(status, Cell::slope(v)), *base = cell(0, Cell::slope(v));
        for (Index j = start_[v]; j < start_[v + 1]; ++j)
          each_vector(n, [=, column = columns_[j], out = directions_[(status - 1) * size + j]](
                             auto at) { at.set(out, (at(own) - at(base)) * at(column)); });
      }
  }

  // The score and information that known statuses would give, averaged over the posterior.
  void add_complete_data_terms(Index n, evidence::Totals& totals) {
    means_.resize(Cell::size, n);
    for (int e = 1; e < Cell::size; ++e)
      each_vector(n, [&](auto at) {
        Vec mean{};
        for (int status = 0; status < statuses; ++status)
          mean += at(posteriors_[status]) * at(cell(status, e));
        at.set(means_[e], mean);
      });
    for (int v = 0; v < variables; ++v) {
      add_dots(n, means_[Cell::slope(v)], columns_.data() + start_[v], start_[v + 1] - start_[v],
               totals.score.data() + start_[v]);
      for (Index j = start_[v]; j < start_[v + 1]; ++j)
        for (int w = 0; w <= v; ++w) {
          each_vector(n, [bend = means_[Cell::bend(v, w)], column = columns_[j],
                          out = work_[0]](auto at) { at.set(out, -at(bend) * at(column)); });
          add_dots(n, work_[0], columns_.data() + start_[w],
                   std::min(start_[w + 1], j + 1) - start_[w],
                   &totals.curvature[j * totals.size + start_[w]]);
        }
    }
  }

  const evidence::Plan& plan_;
  const multiplex::Model& input_;
  Index start_[variables + 1] = {};  // each variable's first parameter
  std::vector<const double*> columns_;
  std::vector<double> ones_;
  Columns risks_;  // by infection: the log risk, its derivative and minus its second derivative
  Columns work_, cells_, weights_, posteriors_, directions_, means_;
};

template <int infections>
inline constexpr auto& run_multiplex = run_model<MultiplexModel<infections>, multiplex::Model>;
