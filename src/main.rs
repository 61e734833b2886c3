//! The `hyrax` command. All that it does is in the library, which tests start in their own process.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    hyrax::run_command()
}
