"""lfq as somebody else's dependency."""
import os
import pathlib
import shutil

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
