package main

type aapCommands struct{}
