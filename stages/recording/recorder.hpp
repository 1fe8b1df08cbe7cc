// Writes a `record` port's chunks into its folder, as pcapng files with notes, and indexes them as
// it goes. A file is only ever appended to, so a query can read it at any moment.
#pragma once

#include "stages/flows/cut_notices.hpp"
#include "stages/pcap/chunk_writer.hpp"
#include "stages/pcap/preamble.hpp"
#include "stages/recording/capture_file.hpp"
#include "stages/recording/index_keeper.hpp"

namespace ringpipe::recording {

class Recorder final : public pcap::ChunkWriter {
 public:
  // A small recording needs less of each.
  static std::size_t chunks_for(const Keep& keep, bool live);
  static std::size_t flows_for(const Keep& keep);

  // It changes nothing in the folder before `start`.
  Recorder(const Folder& folder, const Keep& keep, pcap::Preamble& preamble, CutNotices& cuts,
           bool live, bool notes_labels, Reports reports);
  ~Recorder() override { stop(); }

  // For any thread.
  void note_loss(const Loss& loss);
  [[nodiscard]] Retention::State state() const { return retention_.state(); }

 private:
  void run() override;
  void adopt_folder();
  void take(std::unique_ptr<pcap::Chunk> chunk);
  [[nodiscard]] bool suits_direct_write(const pcap::Chunk& chunk, Bytes records) const;
  std::size_t write_records(pcap::Chunk& chunk, Bytes& records, std::size_t left);
  bool write_descriptions();
  std::size_t index_records(Bytes& records, std::size_t written);
  void write_notes(bool is_closing);
  void write_labels();
  bool write_note(const Note& note);
  void keep_time();

  bool begin_file();
  void end_file();
  // Returns how many bytes went in. Fewer than all of them ends the file; see `end_after_failure`.
  std::size_t append(Bytes bytes, std::size_t packets = 0, bool bypasses_cache = false);
  bool append_whole(Bytes bytes);
  void end_after_failure();
  void report_failure(const std::string& cause);

  const Folder& folder_;
  pcap::Preamble& preamble_;
  CutNotices& cuts_;
  bool live_, notes_labels_;
  Retention retention_;
  Indexer indexer_;

  CaptureFile file_;
  Capture capture_;
  std::uint64_t size_ = 0, size_limit_ = 0;
  std::uint64_t after_packet_ = 0;
  std::vector<std::uint64_t> landmarks_;
  bool is_described_ = false;  // blocks have been written on which the next packet depends
  std::string tunnels_;
  Time created_ = 0, last_noted_ = 0;
  Time covered_until_ = 0;  // by the earlier files of this run
  Time next_try_ = 0, next_expiry_ = 0;
  bool is_failing_ = false;
  std::uint64_t packets_taken_ = 0;
  std::size_t flows_labelled_ = 0;  // of this file, under this version of the labels
  std::uint64_t labels_version_ = 0;

  std::mutex losses_mutex_;
  std::array<Loss, 2> losses_{};  // that are not written yet, by `is_at_input`
  IndexKeeper indexes_;
};

}  // namespace ringpipe::recording
