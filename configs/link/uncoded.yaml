# @package _global_
link: uncoded
