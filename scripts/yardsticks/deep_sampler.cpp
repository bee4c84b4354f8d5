// Speed yardstick: a sampler over trees of any depth with plain forms of tmjax's moves. The root stays below 1.
#include <numeric>
#include <random>

#include "deep_tree.h"

namespace {

struct Proposal {
  Subtree root;  // null to decline
  double log_correction = 0;
};

// A tree's nodes, each before its children.
struct Listing {
  Subtrees nodes;
  std::vector<int> parent, inner;

  explicit Listing(const Subtree& root) { add(root, -1); }

  void add(const Subtree& node, int above) {
    const int place = nodes.size();
    nodes.push_back(node);
    parent.push_back(above);
    if (!node->children.empty()) inner.push_back(place);
    for (const auto& child : node->children) add(child, place);
  }

  double parent_alpha(int place) const { return place ? nodes[parent[place]]->alpha : 1; }

  Subtrees siblings(int place) const {
    Subtrees others = nodes[parent[place]]->children;
    others.erase(std::find(others.begin(), others.end(), nodes[place]));
    return others;
  }

  // The root of the tree that has `other` in this place.
  Subtree replaced(int place, Subtree other) const {
    for (; place > 0; place = parent[place]) {
      Subtrees children = nodes[parent[place]]->children;
      *std::find(children.begin(), children.end(), nodes[place]) = other;
      other = join(parent_alpha(place), children);
    }
    return other;
  }
};

double highest(const Subtrees& nodes) {
  double alpha = 0.01;  // far lower ones overflow
  for (const auto& node : nodes) alpha = std::max(alpha, node->alpha);
  return alpha;
}

// Minus the log density of gathering so many of a node's children, with an α anywhere in `room`.
double log_ways(int children, int gathered, double room) {
  const double orders = std::lgamma(gathered + 1) + std::lgamma(children - gathered + 1);
  return std::log((children - 2) * room) + std::lgamma(children + 1) - orders;
}

// A Cauchy law, cut to an edge.
struct Edge {
  double low, high, centre, scale;
  double angle(double alpha) const { return std::atan((alpha - centre) / scale); }
  double quantile(double p) const { return centre + scale * std::tan((1 - p) * angle(low) + p * angle(high)); }
  double log_density(double alpha) const {
    return -std::log(scale * (1 + std::pow((alpha - centre) / scale, 2)) * (angle(high) - angle(low)));
  }
};

struct Sampler {
  const double* pairs;  // a quick estimate of each pair's α
  int size, rows;
  std::mt19937_64 random;

  double uniform() { return (random() >> 11) * 0x1.0p-53; }

  Proposal step(const Listing& tree) {
    const int place = tree.inner[uniform() * tree.inner.size()];
    const Node& node = *tree.nodes[place];
    const double alpha = node.alpha + (2 * uniform() - 1) * std::pow(10, -uniform()) * 2 / std::sqrt(rows);
    if (alpha <= highest(node.children) || alpha >= tree.parent_alpha(place)) return {};
    return {tree.replaced(place, join(alpha, node.children))};
  }

  Proposal add_node(const Listing& tree) {
    const int place = tree.inner[uniform() * tree.inner.size()];
    Subtrees children = tree.nodes[place]->children;
    const int count = children.size(), gathered = 2 + uniform() * (count - 2);
    if (count < 3) return {};
    std::shuffle(children.begin(), children.end(), random);
    const Subtrees chosen(children.end() - gathered, children.end());
    const double low = highest(chosen), high = tree.nodes[place]->alpha;
    children.resize(count - gathered);
    children.push_back(join(low + (high - low) * uniform(), chosen));
    return {tree.replaced(place, join(high, children)), log_ways(count, gathered, high - low)};
  }

  Proposal remove_node(const Listing& tree) {
    if (tree.inner.size() < 2) return {};
    const int place = tree.inner[1 + int(uniform() * (tree.inner.size() - 1))];
    const Subtrees& freed = tree.nodes[place]->children;
    Subtrees children = tree.siblings(place);
    children.insert(children.end(), freed.begin(), freed.end());
    const double alpha = tree.parent_alpha(place);
    return {tree.replaced(tree.parent[place], join(alpha, children)),
            -log_ways(children.size(), freed.size(), alpha - highest(freed))};
  }

  // The weight of grafting at node j is entry 2j, and that of the edge above it 2j + 1.
  Values weigh_places(const Listing& rest, const Node& moved, std::vector<Edge>& edges) {
    const int count = rest.nodes.size();
    Values by_column(size, 0), sums(count, 0), outside(count, 0), errors(2 * count, 1e300);
    for (int column : moved.columns)
      for (int other = 0; other < size; other++) by_column[other] += pairs[column * size + other];
    for (int j = count - 1; j >= 0; j--) {
      const Node& node = *rest.nodes[j];
      if (node.children.empty()) sums[j] = by_column[node.columns[0]] / moved.columns.size();
      if (j) sums[rest.parent[j]] += sums[j];
    }
    const auto error = [](double alpha, double sum, int n) { return alpha * (n * alpha - 2 * sum); };
    for (int j = 0; j < count; j++) {
      const Node& node = *rest.nodes[j];
      const int above = rest.parent[j], leaves = node.columns.size();
      const double low = std::max({node.alpha, moved.alpha, 0.01}), high = rest.parent_alpha(j);
      if (j) {
        const int others = rest.nodes[above]->columns.size() - leaves;
        outside[j] = outside[above] + error(high, sums[above] - sums[j], others);
      }
      edges.push_back({low, high, std::min(std::max(sums[j] / leaves, low), high), 0.5 / std::sqrt(rows)});
      if (node.alpha > moved.alpha) errors[2 * j] = outside[j] + error(node.alpha, sums[j], leaves);
      if (high > low) errors[2 * j + 1] = outside[j] + error(edges[j].centre, sums[j], leaves);
    }
    const double least = *std::min_element(errors.begin(), errors.end()), trust = std::pow(uniform(), 2) * rows;
    for (double& entry : errors) entry = entry > 1e299 ? 0 : 1e-4 + std::pow(1 + trust * (entry - least), -2);
    return errors;
  }

  Proposal regraft(const Listing& tree) {
    const int movable = tree.nodes.size() - 1, place = 1 + uniform() * movable;
    const Subtree moved = tree.nodes[place];
    const Subtrees siblings = tree.siblings(place);
    const bool from_edge = siblings.size() == 1;
    const double old_alpha = tree.parent_alpha(place);
    const Subtree left = from_edge ? siblings[0] : join(old_alpha, siblings);
    const Listing rest(tree.replaced(tree.parent[place], left));
    const int origin = std::find(rest.nodes.begin(), rest.nodes.end(), left) - rest.nodes.begin();

    std::vector<Edge> edges;
    const Values weights = weigh_places(rest, *moved, edges);
    double mark = uniform() * std::accumulate(weights.begin(), weights.end(), 0.0);
    int choice = 0;
    while (choice + 1 < int(weights.size()) && (mark -= weights[choice]) >= 0) choice++;
    const int host = choice / 2, into_edge = choice % 2;
    if (weights[choice] == 0 || (host == origin && !from_edge && !into_edge)) return {};

    double log_correction = std::log(weights[2 * origin + from_edge] / weights[choice]);
    log_correction += std::log(double(movable) / (movable - from_edge + into_edge));
    if (from_edge) log_correction += edges[origin].log_density(old_alpha);
    const double alpha = into_edge ? edges[host].quantile(uniform()) : rest.nodes[host]->alpha;
    if (into_edge) log_correction -= edges[host].log_density(alpha);
    Subtrees children = into_edge ? Subtrees{rest.nodes[host]} : rest.nodes[host]->children;
    children.push_back(moved);
    return {rest.replaced(host, join(alpha, children)), log_correction};
  }

  // A third are steps, a sixth add or remove a node, and half regraft.
  Proposal propose(const Subtree& root, int turn) {
    const Listing tree(root);
    if (turn % 6 < 2) return step(tree);
    if (turn % 6 > 2) return regraft(tree);
    return uniform() < 0.5 ? add_node(tree) : remove_node(tree);
  }
};

// The subtree of the places from `first` to `last` in a tmjax.Tree.
Subtree build(const int* order, const double* heights, int first, int last, const double* log_z, int rows) {
  if (first == last) return leaf(order[first], log_z, rows);
  const double alpha = *std::max_element(heights + first, heights + last);
  Subtrees children;
  for (int start = first, end = first; end <= last; end++) {
    if (end < last && heights[end] < alpha) continue;
    children.push_back(build(order, heights, start, end, log_z, rows));
    start = end + 1;
  }
  return join(alpha, children);
}

}  // namespace

// Samples from a tmjax.Tree on, until so many proposals have needed their likelihood. Returns the last tree's.
// log_z is D x N and pairs is D x D, both row major. log_shape is the prior of a shape by its inner nodes.
extern "C" double sample_deep(int evaluations, const double* log_z, int size, int rows, const double* pairs,
                              const double* log_shape, const int* order, const double* heights) {
  Sampler sampler{pairs, size, rows, std::mt19937_64(0)};
  Subtree root = build(order, heights, 0, size - 1, log_z, rows);
  const auto log_prior = [&](const Node& top) { return log_shape[top.inner_nodes] + top.log_density; };
  double current = log_likelihood(*root, rows);
  for (int turn = 0; evaluations > 0; turn++) {
    const Proposal proposal = sampler.propose(root, turn);
    if (!proposal.root) continue;
    evaluations--;
    const double proposed = log_likelihood(*proposal.root, rows);
    const double log_ratio = proposed - current + log_prior(*proposal.root) - log_prior(*root);
    if (std::log(sampler.uniform() + 1e-300) < log_ratio + proposal.log_correction) {
      root = proposal.root;
      current = proposed;
    }
  }
  return current;
}
