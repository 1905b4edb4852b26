package main

type peacCommands struct{}
