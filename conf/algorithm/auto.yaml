# @package _global_
algorithm: null
