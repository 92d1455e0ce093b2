# The CPU kernels: one extension module for each instruction set. pip runs this file.
cmake_minimum_required(VERSION 3.26...4.1)
project(xpexp LANGUAGES CXX)

set(XPEXP_SANITIZE "" CACHE STRING "A value for -fsanitize, such as address")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernels use the vector types of g++ and clang++; set CXX to one of them")
endif()
find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT} NumPy)

file(GLOB sources CONFIGURE_DEPENDS backends/xpexp_numpy/*/*.cpp)
# A free-threaded Python has no stable ABI.
if(SKBUILD_SABI_VERSION)
  set(abi USE_SABI ${SKBUILD_SABI_VERSION})
endif()

function(add_kernels name)
  python_add_library(${name} MODULE ${abi} WITH_SOABI ${sources})
  set_target_properties(${name} PROPERTIES CXX_STANDARD 17 CXX_EXTENSIONS OFF CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_include_directories(${name} PRIVATE ${Python_NumPy_INCLUDE_DIRS})
  # NaN and Inf must propagate, so there is no -ffast-math.
  target_compile_options(${name} PRIVATE
    -fopenmp-simd -ffp-contract=fast -fno-math-errno -fno-signed-zeros -fno-trapping-math -Wno-psabi ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(XPEXP_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g1 -fsanitize=${XPEXP_SANITIZE})
    target_link_options(${name} PRIVATE -fsanitize=${XPEXP_SANITIZE})
  endif()
  install(TARGETS ${name} DESTINATION xpexp_numpy)
endfunction()

add_kernels(_baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ cstddef TARGETS_X86_64)
if(TARGETS_X86_64)
  add_kernels(_avx2 -mavx2 -mfma)
endif()
