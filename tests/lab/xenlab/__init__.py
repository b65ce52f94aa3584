"""The lab: real Xen in QEMU, with Circuit installed. docs/lab.md is the manual."""
