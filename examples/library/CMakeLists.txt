# LIBRARIES is the folder that holds the two that `mcfc compile --library` has written.
cmake_minimum_required(VERSION 3.21)
project(example LANGUAGES C)
add_subdirectory(${LIBRARIES}/hyperelasticity hyperelasticity)
add_subdirectory(${LIBRARIES}/poisson_dg poisson_dg)
add_executable(example main.c)
target_link_libraries(example hyperelasticity poisson_dg)
