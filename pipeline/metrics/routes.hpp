#pragma once

#include "pipeline/metrics/http_server.hpp"

namespace ringpipe {

class Pipeline;

HttpResponse route(std::string_view path, const Pipeline& pipeline, bool forwarding);

}  // namespace ringpipe
