package main

type delegationCommands struct{}
