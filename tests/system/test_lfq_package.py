"""lfq as somebody else's dependency."""
import concurrent.futures
import os
import pathlib
import re
import shutil

import pytest

from harness import ROOT, tool

PROGRAM = (
    "".join(f"#include <lfq/{header.name}>\n" for header in sorted((ROOT / "lfq/include/lfq").glob("*.hpp")))
    + """
struct alignas(256) Wide {};
int main() {
  lfq::SegmentQueue<Wide> over_aligned;
  over_aligned.push({});
  lfq::MsQueue<int, lfq::Epochs> queue;
  queue.push(7);
  return queue.try_pop() == 7 ? 0 : 1;
}
"""
)


def test_it_installs_with_a_pkg_config_file():
    prefix = pathlib.Path("prefix").absolute()
    tool("meson", "setup", "build", ROOT / "lfq", f"--prefix={prefix}")
    tool("meson", "install", "-C", "build")
    flags = tool(
        "pkg-config", "--cflags", "--libs", "lfq", env=os.environ | {"PKG_CONFIG_LIBDIR": f"{prefix}/share/pkgconfig"}
    )
    pathlib.Path("main.cpp").write_text(PROGRAM)
    tool("clang++", "-std=c++20", "-Wall", "-Wextra", "-Werror", "main.cpp", *flags.split())
    assert tool("./a.out") == ""


def test_it_is_a_meson_subproject_that_needs_no_other_library():
    shutil.copytree(ROOT / "lfq", "subprojects/lfq")
    pathlib.Path("main.cpp").write_text(PROGRAM)
    pathlib.Path("meson.build").write_text(
        "project('user', 'cpp', default_options: 'cpp_std=c++20')\n"
        "executable('user', 'main.cpp', dependencies: dependency('lfq', fallback: 'lfq'))\n"
    )
    tool("meson", "setup", "build", env=os.environ | {"PKG_CONFIG_LIBDIR": "/nonexistent"})
    tool("meson", "compile", "-C", "build")
    assert tool("build/user") == ""


@pytest.mark.parametrize("way", ["installed by meson", "installed by cmake", "fetched"])
def test_cmake_gives_the_target_lfq_lfq(way):
    prefix = pathlib.Path("prefix").absolute()
    finding = "find_package(lfq 0.1 REQUIRED)"
    if way == "installed by meson":
        tool("meson", "setup", "own", ROOT / "lfq", f"--prefix={prefix}")
        tool("meson", "install", "-C", "own")
    elif way == "installed by cmake":
        tool("cmake", "-S", ROOT / "lfq", "-B", "own")
        tool("cmake", "--install", "own", "--prefix", prefix)
    else:
        prefix.mkdir()
        finding = f"include(FetchContent)\nFetchContent_Declare(lfq SOURCE_DIR {ROOT} SOURCE_SUBDIR lfq)\n"
        finding += "FetchContent_MakeAvailable(lfq)"
    pathlib.Path("main.cpp").write_text(PROGRAM)
    pathlib.Path("CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.20)\nproject(user CXX)\n{finding}\n"
        "add_executable(user main.cpp)\ntarget_link_libraries(user lfq::lfq)\n"
    )
    tool("cmake", "-S", ".", "-B", "build", f"-DCMAKE_PREFIX_PATH={prefix.rename('moved').absolute()}")
    tool("cmake", "--build", "build")
    assert tool("build/user") == ""


INCLUDE = f"-I{ROOT}/lfq/include"
HEADERS = sorted((ROOT / "lfq/include/lfq").rglob("*.hpp"))
STRICT = """-std=c++20 -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wsign-conversion -Wold-style-cast -Wcast-qual
    -Wcast-align -Wnon-virtual-dtor -Wnull-dereference -Wundef -Werror""".split()
SURROUNDINGS = """
#include <memory>
#include <string>
struct Job { void run() {} };
struct Buffer {};
template <typename... Any> void use(const Any&...) {}
void release(Buffer*) {}
Buffer* buffer = nullptr;
"""


def examples():
    for header in HEADERS:
        if lines := re.findall(r"^//   (\S.*)", header.read_text().split("#pragma once")[0], re.MULTILINE):
            yield "\n".join(lines)
    yield from re.findall(r"```cpp\n(.*?)```", (ROOT / "docs/lfq.md").read_text(), re.DOTALL)


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_each_header_compiles_alone_and_every_example_runs_under_strict_warnings(compiler):
    def compile_alone(header):
        tool(compiler, *STRICT, INCLUDE, "-fsyntax-only", "-xc++", "-", input=f'#include "{header}"')

    with concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(compile_alone, HEADERS))
    blocks = ["{\n" + re.sub(r"#include .*", "", example) + "\n}\n" for example in examples()]
    program = PROGRAM.split("struct")[0] + SURROUNDINGS + "int main() {\n" + "".join(blocks) + "}"
    tool(compiler, *STRICT, INCLUDE, "-xc++", "-", input=program)
    assert tool("./a.out") == "" and len(blocks) > 15


SHARED = """
#include <lfq/elimination_stack.hpp>
#include <lfq/ms_queue.hpp>
#include <lfq/segment_queue.hpp>
struct Item {
  long id;
  void (*hook)();
  Item(long its_id, void (*its_hook)() = nullptr) : id(its_id), hook(its_hook) {}
  Item(Item&& other) noexcept : hook(other.hook) { if (hook) hook(); id = other.id; }
};
struct Containers {
  lfq::MsQueue<Item> hazards;
  lfq::SegmentQueue<Item, lfq::Epochs, 2> epochs;
  lfq::EliminationStack<Item> stack;
  void each(auto visit) { visit(hazards), visit(epochs), visit(stack); }
};
"""
LIBRARY = """
extern "C" [[gnu::visibility("default")]] void churn(Containers& all) {
  all.each([](auto& one) { for (long i = 0; i < 1000; ++i) one.push(Item{1000 + i}), one.try_pop(); });
}
"""
# While the program is in the middle of taking an item, the library retires and frees all it can. Then the library is
# closed, with its garbage and a thread that has used it still about.
HOST = """
#include <latch>
Containers* all;
void (*churn)(Containers&);
bool armed;
int main(int, char** argv) {
  void* const library = dlopen("./libchurn.so", RTLD_NOW);
  churn = reinterpret_cast<void (*)(Containers&)>(dlsym(library, "churn"));
  Containers containers;
  all = &containers;
  if (argv[1]) churn(containers);  // which is then their first user
  int wrong = 0;
  containers.each([&](auto& one) {
    one.push(Item{7, [] { if (std::exchange(armed, false)) std::thread{churn, std::ref(*all)}.join(); }});
    armed = true;
    wrong += one.try_pop()->id != 7;
  });
  std::latch used{1}, closed{1};
  std::thread user{[&] { churn(containers), used.count_down(), closed.wait(); }};
  used.wait();
  dlclose(library);
  closed.count_down();
  user.join();
  containers.each([](auto& one) { for (long i = 0; i < 1000; ++i) one.push(Item{i}), one.try_pop(); });
  lfq::HazardPointers::collect(), lfq::Epochs::collect();
  return wrong;
}
"""


@pytest.mark.parametrize("compiler, flags", [("g++", ["-fvisibility=hidden", "-fno-gnu-unique"]), ("clang++", [])])
def test_a_container_is_shared_safely_with_a_library_that_is_opened_and_closed(compiler, flags):
    common = compiler, "-std=c++20", "-fsanitize=address", INCLUDE, "-xc++", "-"
    tool(*common, *flags, "-fPIC", "-shared", "-o", "libchurn.so", input=SHARED + LIBRARY)
    tool(*common, input=SHARED + HOST)
    assert tool("./a.out") == tool("./a.out", "the library first") == ""
