# shellcheck shell=bash
# Builds the arm64 package, fetches a kernel, and moves to the folder that has them.
here=$(realpath "$(dirname "$0")")
package=$("$here/../build-deb" arm64 | tail -n 1)
package=$(cd "$here/../.." && realpath "$package")

mkdir -p "$here/../../target/emulated-pi"
cd "$here/../../target/emulated-pi" || exit
if [ ! -d debian ]; then
  kernel=$(apt-cache depends linux-image-arm64:arm64/bookworm-backports | awk '/Depends/ { print $2 }')
  apt-get download --quiet "$kernel" busybox-static:arm64
  for each in ./*.deb; do dpkg --extract "$each" unpacked; done
  mv unpacked debian
fi

# A read-only EEPROM stands in for a chip: it acknowledges every byte, and its status reads as 0.
chip=at24c-eeprom,rom-size=32768,writable=false

# copy_modules FOLDER NAME...
copy_modules() {
  mkdir -p "$1"
  for module in "${@:2}"; do
    xz --decompress --stdout "$(find debian -name "$module.ko.xz")" >"$1/$module.ko"
  done
}

# Boots the folder `root`, with a chip at 0x46, and leaves what it printed in the file `console`.
boot() {
  mkdir -p root/{bin,dev,proc,sys,tmp}
  cp debian/bin/busybox root/bin/
  (cd root && find . | cpio --quiet --create --format newc) >initramfs
  timeout 1800 qemu-system-aarch64 -M raspi3b -accel tcg -nic none -no-reboot -display none \
    -kernel debian/boot/vmlinuz-* -dtb "$(find debian -name bcm2837-rpi-3-b.dtb)" -initrd initramfs \
    -append 'console=ttyS1 loglevel=1 panic=-1' -serial null -serial file:console \
    -device "$chip,bus=i2c-bus.1,address=0x46" "$@"
}
