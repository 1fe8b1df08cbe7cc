// Any JSON as one of the API's objects. Trimming may refuse it, but what is kept must convert.
#include "pipeline/kubernetes/api_objects.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe::kubernetes;
  using Json = nlohmann::json;
  const Json object = Json::parse(data, data + size, nullptr, false);
  const auto trimmed = [&](auto trim) -> std::optional<Json> {
    try {
      return trim(object);
    } catch (const Json::exception&) {
      return std::nullopt;
    }
  };
  if (const auto pod = trimmed(trim_pod); pod && Json(pod->get<Pod>()) != *pod) std::abort();
  if (const auto slice = trimmed(trim_slice);
      slice && Json(slice->get<std::vector<ServiceEndpoint>>()) != *slice)
    std::abort();
  return 0;
}
