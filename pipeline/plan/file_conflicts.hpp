#pragma once

#include "config/model.hpp"

namespace ringpipe {

// Throws config::Error if a run would write over something that it reads or writes, under any name.
void refuse_file_conflicts(const config::Config& config, const std::string& summary_path);

}  // namespace ringpipe
