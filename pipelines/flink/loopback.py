"""A Java agent that makes servers that would listen on every interface listen on loopback.

Beam's Java servers bind to every interface whatever host they are given, and have no option for it.
They ask for no password: the job server runs any job, and a TaskManager's serve any file. The agent
replaces the JVM's wildcard address with the loopback address.

`python -m probstream.pipelines.flink.loopback` prints the flag that loads the agent.
"""

import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

from ..text import say
from .cache import cached

_SOURCE = """
import java.lang.instrument.Instrumentation;
import java.lang.reflect.Field;
import java.net.InetAddress;
import java.util.Map;
import java.util.Set;

public class Loopback {
    public static void premain(String unused, Instrumentation jvm) {
        var opens = Map.of("java.net", Set.of(Loopback.class.getModule()));
        jvm.redefineModule(Object.class.getModule(), Set.of(), Map.of(), opens, Set.of(), Map.of());
        try {
            Object stack = open(InetAddress.class, "impl").get(null);
            open(stack.getClass(), "anyLocalAddress").set(stack, InetAddress.getLoopbackAddress());
        } catch (ReflectiveOperationException error) {
            System.err.println("probstream: warning: cannot keep servers on loopback: " + error);
        }
    }

    static Field open(Class<?> owner, String name) throws NoSuchFieldException {
        Field field = owner.getDeclaredField(name);
        field.setAccessible(true);
        return field;
    }
}
"""


def loopback_flags(java: str = "java") -> list[str]:
    """The JVM flags that load the agent; none, and a warning, if `java` cannot compile it."""

    def build(folder: Path) -> Path:
        (folder / "Loopback.java").write_text(_SOURCE)
        javac = [java, "-m", "jdk.compiler/com.sun.tools.javac.Main", "-source", "11"]
        command = [*javac, "-target", "11", str(folder / "Loopback.java")]
        subprocess.run(command, check=True, capture_output=True)
        with zipfile.ZipFile(folder / "agent.jar", "w") as jar:
            jar.writestr("META-INF/MANIFEST.MF", "Premain-Class: Loopback\n")
            jar.write(folder / "Loopback.class", "Loopback.class")
        return folder / "agent.jar"

    try:
        return [f"-javaagent:{cached(f'loopback-{zlib.crc32(_SOURCE.encode()):08x}.jar', build)}"]
    except subprocess.CalledProcessError:
        say(
            "warning: this Java has no compiler, so Beam's servers will listen on every interface "
            "and take no password; install a JDK, or keep this machine behind a firewall"
        )
        return []


if __name__ == "__main__":
    print(*loopback_flags(*sys.argv[1:]))
