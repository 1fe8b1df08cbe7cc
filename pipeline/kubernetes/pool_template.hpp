// The daemon's configuration, in which the port "sensors" stands for a Service's pods.
#pragma once

#include "pipeline/kubernetes/cluster_view.hpp"

namespace ringpipe::kubernetes {

class PoolTemplate {
 public:
  static constexpr const char* pods_port = "pods";

  // Throws config::Error.
  PoolTemplate(const std::string& text, const std::string& file);

  // The configuration with a `remote` port for each sensor, in every `balance` that has "sensors".
  [[nodiscard]] std::string with(const std::map<std::string, Sensor>& sensors) const;

 private:
  nlohmann::ordered_json tree_;
};

}  // namespace ringpipe::kubernetes
