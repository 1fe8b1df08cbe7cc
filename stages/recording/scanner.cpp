#include "stages/recording/scanner.hpp"

#include <filesystem>

namespace ringpipe::recording {

using Status = pcap::Reader::Status;

bool CaptureReader::read_from(std::uint64_t offset, std::span<const std::uint64_t> landmarks,
                              pcap::Record& record) {
  pcap::Reader& reader = file.reader();
  while (landmarks_read_ < landmarks.size() && landmarks[landmarks_read_] <= offset) {
    const std::uint64_t landmark = landmarks[landmarks_read_++];
    if (landmark < reader.position()) continue;
    reader.seek(landmark);
    if (file.next(record) != Status::packet) return false;
    if (reader.packet_offset() >= offset) return true;
  }
  if (offset > reader.position()) reader.seek(offset);
  return file.next(record) == Status::packet;
}

Scanner::Scanner(const Folder& folder, const Capture& capture, Indexer& indexer, Setting setting,
                 Index* earlier)
    : folder_(folder),
      name_(capture.name),
      indexer_(indexer),
      setting_(setting),
      reader_(folder.path_of(capture.name), nullptr) {
  pcap::Reader& reader = reader_.file.reader();
  if (earlier != nullptr) {
    landmarks_ = earlier->landmarks();
    begin_ = end_ = after_packet_ = earlier->slice().end;
    // Each landmark leads to a packet of the earlier slices, so none of this one is passed over.
    pcap::Record record;
    if (!landmarks_.empty()) reader_.read_from(landmarks_.back(), landmarks_, record);
    if (landmarks_.empty()) begin_ = end_ = after_packet_ = 0;
    reader.seek(begin_);
    descriptions_ = reader.descriptions();
  }
  if (capture.is_from_recorder())
    reader.on_statistics = [this](Time time, std::string_view text) { take_note(time, text); };
}

void Scanner::take_note(Time time, std::string_view comment) {
  end_ = reader_.file.reader().position();
  const std::optional<Note> note = parse_note(time, comment);
  if (!note) return;
  indexer_.add(*note);
  const auto* const tunnels = std::get_if<note::Tunnels>(&note->says);
  if (tunnels != nullptr && setting_.adopts_tunnels && tunnels->ports != tunnel_ports.text())
    tunnel_ports = TunnelPorts{tunnels->ports};
}

// False at the end of what is there, or of the slice.
bool Scanner::read_some() {
  pcap::Reader& reader = reader_.file.reader();
  const std::shared_lock lock{tunnel_ports_mutex};
  pcap::Record record;
  for (std::size_t count = 0; count < 1024; ++count) {
    const Status status = reader_.file.next(record);
    has_ended_ = status == Status::ended;
    is_waiting_ = status == Status::waiting;
    if (has_ended_) end_ = reader.position();
    if (status != Status::packet) return false;
    if (std::exchange(descriptions_, reader.descriptions()) != reader.descriptions())
      landmarks_.push_back(after_packet_);
    indexer_.add(record, reader.packet_offset(), false);
    after_packet_ = end_ = reader.position();
  }
  indexer_.flush();
  return !indexer_.is_full(end_) && (setting_.is_cancelled == nullptr || !*setting_.is_cancelled);
}

std::optional<IndexContents> Scanner::next_slice() {
  if (has_ended_) return std::nullopt;
  pcap::InputStream& stream = reader_.file.reader().stream();
  reader_.file.set_growing(setting_.is_growing);
  stream.forget_buffered();
  indexer_.begin(begin_);
  try {
    while (read_some()) continue;
  } catch (const std::runtime_error& error) {
    fault_ = error.what();
    has_ended_ = true;
  }
  IndexContents contents = indexer_.take(end_);
  if (std::exchange(begin_, end_) == end_) return std::nullopt;
  contents.landmarks = landmarks_;
  contents.slice.fingerprint =
      folder_.fingerprint_of(name_, stream.is_compressed() ? reader_.file.size() : end_);
  return contents;
}

void prime(Indexer& indexer, const Folder& folder, const Capture& previous) {
  if (previous.indexes.empty() || previous.sequence == 0) return;
  try {
    Index index = folder.open_index(previous.indexes.back());
    const std::vector<std::uint64_t> landmarks = index.landmarks();
    CaptureReader reader{folder.path_of(previous.name), nullptr};
    const std::shared_lock lock{tunnel_ports_mutex};
    const std::uint64_t from = index.slice().last_stretch;
    indexer.begin(from);
    for (pcap::Record record; reader.read_from(from, landmarks, record);)
      indexer.add(record, reader.file.reader().packet_offset(), false);
  } catch (const std::runtime_error&) {
    return;  // it has expired, or is damaged, which its own turn reports
  }
}

std::vector<IndexName> drop_unsound_indexes(const Folder& folder, Capture& capture, bool deeply) {
  std::vector<IndexName>& indexes = capture.indexes;
  if (indexes.empty() || (!deeply && indexes.back().stamp == folder.stamp_of(capture.name)))
    return {};
  const auto is_unsound = [&](const IndexName& name) {
    try {
      Index index = folder.open_index(name);
      if (deeply) index.verify();
      const Fingerprint& known = index.slice().fingerprint;
      return known.size == 0 || known != folder.fingerprint_of(capture.name, known.size);
    } catch (const DamagedIndex&) {
      return true;
    }
  };
  const auto first = std::ranges::find_if(indexes, is_unsound);
  std::vector<IndexName> dropped{first, indexes.end()};
  indexes.erase(first, indexes.end());
  return dropped;
}

bool is_fully_indexed(const Folder& folder, const Capture& capture) {
  if (capture.indexes.empty() || capture.indexes.back().stamp == 0) return false;
  if (capture.indexes.back().stamp == folder.stamp_of(capture.name)) return true;
  // A copy has another time, but the same size.
  try {
    std::error_code gone;
    return folder.open_index(capture.indexes.back()).slice().fingerprint.size ==
           std::filesystem::file_size(folder.path_of(capture.name), gone);
  } catch (const DamagedIndex&) {
    return false;
  }
}

}  // namespace ringpipe::recording
